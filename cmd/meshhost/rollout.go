package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func addStageFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Int("stage", 0, "give it first to this percentage of each pool's containers")
	cmd.Flags().Duration("observe", 5*time.Minute, "with --stage: for how long, before all get it")
	cmd.Flags().Int("threshold", 5, "with --stage: the percentage of traps and time-outs above which it is rolled back")
	return cmd
}

func (s session) upload(name string, wasm []byte) (client.ModuleVersion, error) {
	flags := s.cmd.Flags()
	if !flags.Changed("stage") && !flags.Changed("observe") && !flags.Changed("threshold") {
		return s.PutModule(s.ctx, name, wasm)
	}
	observe, _ := flags.GetDuration("observe") // it is one
	return s.StageModule(s.ctx, name, wasm, client.Stage{Percent: number(s.cmd, "stage"), Observe: client.Duration(observe), Threshold: number(s.cmd, "threshold")})
}
