package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// serveInImage starts a node as the Dockerfile's user, with further groups. The node sees the file key with the owner
// and mode that it has, but not the folders above it, as it would through a mount.
func serveInImage(t *testing.T, key string, groups ...uint32) *testkit.Process {
	data, cmd := asUser(t, "exec NODE")
	user, err := strconv.Atoi(regexp.MustCompile(`(?m)^USER (\d+):`).FindStringSubmatch(deployFile(t, "Dockerfile"))[1])
	testkit.Check(t, err)
	testkit.Check(t, os.Chown(filepath.Dir(data), user, user))
	credential := cmd.SysProcAttr.Credential
	credential.Uid, credential.Gid, credential.Groups = uint32(user), uint32(user), groups
	mounted := filepath.Join(filepath.Dir(data), "node.key")
	testkit.Check(t, os.Link(key, mounted))
	cmd.Env = append(cmd.Env, "MESHHOST_KEY_FILE="+mounted)
	return testkit.Start(t, cmd)
}

func TestComposeGivesNodesAKeyThatTheyCanRead(t *testing.T) {
	var compose struct {
		Services map[string]struct {
			Environment map[string]string
			Secrets     []string
		}
		Secrets map[string]struct{ File string }
	}
	testkit.Check(t, yaml.Unmarshal([]byte(deployFile(t, "compose.encrypted.yaml")), &compose))
	for _, name := range []string{"node1", "node2", "node3"} {
		service := compose.Services[name]
		keyFile := service.Environment["MESHHOST_KEY_FILE"]
		if !slices.Equal(service.Secrets, []string{"node.key"}) || keyFile != "/run/secrets/node.key" {
			t.Errorf("%s does not get the key: %+v", name, service)
		}
	}

	testkit.NeedTools(t, "openssl")
	dir := t.TempDir()
	shell(t, dir, makeKeyFile(t))
	serveInImage(t, filepath.Join(dir, "node.key")).Await("node.key: permission denied")

	// Compose expands the variable in the path as a shell does.
	prepare, _, _ := strings.Cut(blockWith(t, "docs/deploy.md", "compose.encrypted.yaml"), "docker compose")
	key := shell(t, dir, prepare+`printf %s "`+compose.Secrets["node.key"].File+`"`)
	serveInImage(t, key).URL()
	folder, err := os.Stat(filepath.Dir(key))
	testkit.Check(t, err)
	if folder.Mode().Perm() != 0o700 {
		t.Errorf("the key's folder has mode %v, so other users can read the key", folder.Mode())
	}
}

func TestTheStatefulSetGivesNodesAKeyThatTheyCanRead(t *testing.T) {
	documents := strings.Split(deployFile(t, "kubernetes.yaml"), "\n---\n")
	const setting = "- {name: MESHHOST_KEY_FILE"
	encrypted := strings.Replace(documents[len(documents)-1], "# "+setting, setting, 1)
	var set kubernetesObject
	testkit.Check(t, yaml.Unmarshal([]byte(encrypted), &set))
	pod := set.Spec.Template.Spec
	volume, mount := pod.Volumes[0], pod.Containers[0].Mounts[1]
	if mount.Name != volume.Name || !slices.Contains(set.pods(t)[0].env, "MESHHOST_KEY_FILE="+mount.Path+"/node.key") {
		t.Errorf("the key file is not in the Secret's volume: %+v", pod)
	}
	if !volume.Secret.Optional {
		t.Error("pods that do not encrypt would wait for the Secret")
	}

	key := filepath.Join(t.TempDir(), "node.key")
	write(t, key, strings.Repeat("a7", 32))
	if err := os.Chown(key, 0, int(pod.Security.FSGroup)); err != nil {
		testkit.Missing(t, "only root can make a file as the kubelet does: %v", err)
	}
	testkit.Check(t, os.Chmod(key, volume.Secret.Mode))
	serveInImage(t, key, pod.Security.FSGroup).URL()
}
