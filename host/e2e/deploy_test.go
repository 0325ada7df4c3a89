//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// secrets stands for what an operator gives to Compose, or puts in the Secret.
var secrets = map[string]string{"token": "a-token", "cluster-secret": "a-secret"}

func deployFile(t *testing.T, name string) string {
	return read(t, filepath.Join(testkit.Root(), "examples", "deploy", name))
}

// container is a process as a container engine would start it.
type container struct {
	hostname, volume string
	command, env     []string
}

// fromImage gives what the Dockerfile sets.
func fromImage(t *testing.T) (c container) {
	instruction := func(name string) string {
		match := regexp.MustCompile(`(?m)^` + name + ` (.*)`).FindStringSubmatch(deployFile(t, "Dockerfile"))
		if match == nil {
			t.Fatalf("the Dockerfile has no %s", name)
		}
		return match[1]
	}
	if user := instruction("USER"); !regexp.MustCompile(`^[1-9]\d*:`).MatchString(user) {
		t.Errorf("the user is %s, and runAsNonRoot needs a number above 0", user)
	}
	testkit.Check(t, yaml.Unmarshal([]byte(instruction("ENTRYPOINT")), &c.command))
	c.volume, c.env = instruction("VOLUME"), strings.Fields(instruction("ENV"))
	return c
}

// site runs containers as processes. Each has a loopback address for its name and for
// every interface, a folder for its volume, and no home or temporary folder to write to.
type site struct {
	t            *testing.T
	dir          string
	hostnames    []string
	addresses    []string
	processes    []*testkit.Process
	ready, alive string // paths
}

func newSite(t *testing.T, containers []container) *site {
	if len(containers) != 3 {
		t.Fatalf("there are %d nodes", len(containers))
	}
	s, network := &site{t: t, dir: withEcho(t), ready: "/readyz", alive: "/healthz"}, testkit.NewNetwork(t)
	for i, c := range containers {
		api, _, _ := network.Add(i + 1)
		s.hostnames, s.addresses = append(s.hostnames, c.hostname), append(s.addresses, strings.Split(api, ":")[0])
	}
	return s
}

func (s *site) start(c container) {
	own := s.addresses[slices.Index(s.hostnames, c.hostname)]
	moves := []string{"0.0.0.0:", own + ":1", "=" + c.volume, "=" + filepath.Join(s.dir, c.hostname)}
	for i, hostname := range s.hostnames {
		moves = append(moves, hostname+":", s.addresses[i]+":1")
	}
	relocate := func(words []string) []string {
		return strings.Split(strings.NewReplacer(moves...).Replace(strings.Join(words, "\x00")), "\x00")
	}
	cmd := testkit.Command(s.dir, "env", relocate(slices.Concat(
		[]string{"-i", "PATH=" + filepath.Dir(testkit.Binary) + ":/bin", "HOME=/dev/null", "TMPDIR=/dev/null"}, c.env, c.command))...)
	s.processes = append(s.processes, testkit.Start(s.t, cmd))
}

func (s *site) url(node int) string { return "http://" + s.addresses[node] + ":17700" }

func (s *site) probe(node int, path string) bool {
	response, err := http.Get(s.url(node) + path)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}

func (s *site) awaitReady() {
	for _, process := range s.processes {
		process.URL()
	}
	for node := range s.addresses {
		testkit.Eventually(s.t, s.hostnames[node]+" is ready", func() bool { return s.probe(node, s.ready) })
	}
}

func (s *site) session(node int, session string) {
	runSession(s.t, s.dir, session, "MESHHOST_URL="+s.url(node), "MESHHOST_TOKEN="+secrets["token"])
}

// exercise forms the cluster with the first node started last, and stops all of it.
// It then starts the first node with an empty volume, and after that the others.
func (s *site) exercise(containers []container) {
	for _, c := range slices.Backward(containers) {
		s.start(c)
	}
	s.awaitReady()
	s.session(1, "$ meshhost module load echo.wasm\n$ meshhost pool create echo")
	for _, process := range s.processes {
		testkit.Check(s.t, process.Signal(syscall.SIGTERM))
	}
	for _, process := range s.processes {
		if err := process.Exit(); err != nil {
			s.t.Errorf("a stop gave %v:\n%s", err, process.Output())
		}
	}

	s.processes = nil
	testkit.Check(s.t, os.RemoveAll(filepath.Join(s.dir, s.hostnames[0])))
	s.start(containers[0])
	s.processes[0].Await("waiting for the other nodes")
	s.start(containers[1])
	s.processes[1].URL()
	for node := range 2 {
		if alive, ready := s.probe(node, s.alive), s.probe(node, s.ready); !alive || ready {
			s.t.Errorf("without a quorum, %s is alive: %v, and ready: %v", s.hostnames[node], alive, ready)
		}
	}
	s.start(containers[2])
	s.awaitReady()
	s.session(0, "$ meshhost call echo any hello\nhello\n$ meshhost cluster status | grep -c ' alive '\n3")
}

func TestComposeFile(t *testing.T) {
	given := map[string]string{"MESHHOST_TOKEN": secrets["token"], "MESHHOST_CLUSTER_SECRET": secrets["cluster-secret"]}
	var compose struct {
		Services map[string]struct {
			Build                   struct{ Context, Dockerfile string }
			Command, Ports, Volumes []string
			Environment             map[string]string
			Healthcheck             struct{ Test []string }
		}
		Volumes map[string]any
	}
	testkit.Check(t, yaml.Unmarshal([]byte(deployFile(t, "compose.yaml")), &compose))
	var containers []container
	for i := range len(compose.Services) {
		c := fromImage(t)
		c.hostname = fmt.Sprint("node", i+1)
		service := compose.Services[c.hostname]
		_, declared := compose.Volumes[c.hostname]
		if !declared || !slices.Equal(service.Volumes, []string{c.hostname + ":" + c.volume}) || !strings.HasSuffix(service.Ports[0], ":7700") ||
			deployFile(t, filepath.Join(service.Build.Context, service.Build.Dockerfile)) != deployFile(t, "Dockerfile") {
			t.Errorf("%s lacks its own volume, the API's port or the image: %+v", c.hostname, service)
		}
		c.command = append(c.command, service.Command...)
		for name, value := range service.Environment {
			if variable := regexp.MustCompile(`^\$\{(\w+):\?`).FindStringSubmatch(value); variable != nil {
				value = given[variable[1]]
			}
			c.env = append(c.env, name+"="+value)
		}
		containers = append(containers, c)
	}
	s := newSite(t, containers)
	s.exercise(containers)
	check := strings.Join(compose.Services["node2"].Healthcheck.Test[1:], " ")
	runSession(t, s.dir, "$ "+check+"\nstate running", "MESHHOST_DATA=node2", "MESHHOST_TOKEN="+secrets["token"])
}

type podContainer struct {
	Command []string
	Env     []struct {
		Name, Value string
		ValueFrom   struct {
			FieldRef struct {
				FieldPath string `yaml:"fieldPath"`
			} `yaml:"fieldRef"`
			SecretKeyRef struct{ Key string } `yaml:"secretKeyRef"`
		} `yaml:"valueFrom"`
	}
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
	Liveness  httpProbe `yaml:"livenessProbe"`
	Readiness httpProbe `yaml:"readinessProbe"`
}

type httpProbe struct {
	Get struct{ Path string } `yaml:"httpGet"`
}

type podSpec struct {
	Containers []podContainer
	Security   struct {
		FSGroup uint32 `yaml:"fsGroup"`
	} `yaml:"securityContext"`
	Volumes []struct {
		Name   string
		Secret struct {
			Optional bool
			Mode     os.FileMode `yaml:"defaultMode"`
		}
	}
}

type kubernetesObject struct {
	Kind     string
	Metadata struct{ Name string }
	Spec     struct {
		ClusterIP       string `yaml:"clusterIP"`
		PublishNotReady bool   `yaml:"publishNotReadyAddresses"`
		ServiceName     string `yaml:"serviceName"`
		Policy          string `yaml:"podManagementPolicy"`
		Replicas        int
		Template        struct {
			Spec podSpec
		}
	}
}

// pods does the kubelet's part: it resolves references, and each $(NAME) of an earlier variable.
func (set kubernetesObject) pods(t *testing.T) (pods []container) {
	spec := set.Spec.Template.Spec.Containers[0]
	for ordinal := range set.Spec.Replicas {
		c, name := fromImage(t), fmt.Sprintf("%s-%d", set.Metadata.Name, ordinal)
		c.hostname, c.command, c.volume = name+"."+set.Spec.ServiceName, spec.Command, spec.Mounts[0].Path
		var earlier []string
		for _, v := range spec.Env {
			value := strings.NewReplacer(earlier...).Replace(v.Value) + secrets[v.ValueFrom.SecretKeyRef.Key]
			if v.ValueFrom.FieldRef.FieldPath == "metadata.name" {
				value = name
			}
			earlier, c.env = append(earlier, "$("+v.Name+")", value), append(c.env, v.Name+"="+value)
		}
		pods = append(pods, c)
	}
	return pods
}

func TestStatefulSet(t *testing.T) {
	objects := map[string]kubernetesObject{}
	for text := range strings.SplitSeq(deployFile(t, "kubernetes.yaml"), "\n---\n") {
		var object kubernetesObject
		testkit.Check(t, yaml.Unmarshal([]byte(text), &object))
		objects[object.Kind+"/"+object.Metadata.Name] = object
	}
	set := objects["StatefulSet/meshhost"]
	if peers := objects["Service/"+set.Spec.ServiceName].Spec; peers.ClusterIP != "None" || !peers.PublishNotReady || set.Spec.Policy != "Parallel" {
		t.Fatal("pods must start together and find each other before they are ready")
	}
	s, spec := newSite(t, set.pods(t)), set.Spec.Template.Spec.Containers[0]
	s.alive, s.ready = spec.Liveness.Get.Path, spec.Readiness.Get.Path
	s.exercise(set.pods(t))
}

func TestSystemdUnit(t *testing.T) {
	dir := t.TempDir()
	unit := strings.NewReplacer("/usr/local/bin/meshhost", testkit.Binary, "/var/lib/meshhost", filepath.Join(dir, "state")).Replace(deployFile(t, "meshhost.service"))
	command := strings.Fields(regexp.MustCompile(`(?m)^ExecStart=(.*)`).FindStringSubmatch(unit)[1])
	testkit.Start(t, testkit.Command(dir, command[0], command[1:]...)).URL()
	ends(t, dir, true, "running", "status", "--data", "state")

	testkit.NeedTools(t, "systemd-analyze")
	write(t, filepath.Join(dir, "meshhost.service"), unit)
	// A setting that it does not know is only a warning.
	if report := shell(t, dir, "chmod 644 meshhost.service; systemd-analyze verify ./meshhost.service 2>&1"); strings.Contains(report, "meshhost") {
		t.Error(report)
	}
}
