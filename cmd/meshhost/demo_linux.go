package main

import "syscall"

// endWithParent keeps a demo that is itself killed from leaving nodes behind.
func endWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
