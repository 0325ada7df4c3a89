package address

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/document"
)

// RecordSize is the bytes of one Record: the time in Unix nanoseconds as a u64, then
// the pool's major and minor id, the container, and the old and new node as u32s,
// all little-endian.
const RecordSize = 28

// maxFileSize is far above what a node lets a file grow to.
const maxFileSize = 16 << 20

// Record is one change of owner. Old is 0 for a container's first.
type Record struct {
	Time      time.Time      `json:"time"`
	Pool      control.PoolID `json:"pool"`
	Container uint32         `json:"container"`
	Old       uint32         `json:"old_node"`
	New       uint32         `json:"new_node"`
}

// File is a pool's WAL as it is on disk.
type File struct {
	Path    string   `json:"path"`
	Records []Record `json:"records"`
	// Torn counts the bytes after the last whole record.
	Torn int `json:"torn_bytes"`

	pool control.PoolID
	node uint64
}

const nameFormat = "domain_table.%d.%d.%d.bin"

func fileName(pool control.PoolID, node uint64) string {
	return fmt.Sprintf(nameFormat, pool.Major, pool.Minor, node)
}

func encode(records []Record) []byte {
	data := make([]byte, 0, RecordSize*len(records))
	for _, r := range records {
		data = binary.LittleEndian.AppendUint64(data, uint64(r.Time.UnixNano()))
		for _, field := range [...]uint32{r.Pool.Major, r.Pool.Minor, r.Container, r.Old, r.New} {
			data = binary.LittleEndian.AppendUint32(data, field)
		}
	}
	return data
}

func decode(data []byte) (records []Record, torn int) {
	records = make([]Record, 0, len(data)/RecordSize)
	for ; len(data) >= RecordSize; data = data[RecordSize:] {
		field := func(i int) uint32 { return binary.LittleEndian.Uint32(data[8+4*i:]) }
		records = append(records, Record{
			Time: time.Unix(0, int64(binary.LittleEndian.Uint64(data))).UTC(),
			Pool: control.PoolID{Major: field(0), Minor: field(1)}, Container: field(2), Old: field(3), New: field(4),
		})
	}
	return records, len(data)
}

// ReadFile reads one WAL, and changes nothing.
func ReadFile(path string) (File, error) {
	data, err := document.ReadFile(path, maxFileSize)
	f := File{Path: path}
	f.Records, f.Torn = decode(data)
	return f, err
}

// List gives the WALs in a folder, by pool, without reading them.
func List(dir string) (files []File, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		f := File{Path: filepath.Join(dir, entry.Name())}
		if _, err := fmt.Sscanf(entry.Name(), nameFormat, &f.pool.Major, &f.pool.Minor, &f.node); err == nil && entry.Name() == fileName(f.pool, f.node) {
			files = append(files, f)
		}
	}
	slices.SortFunc(files, func(a, b File) int { return cmp.Compare(a.pool.Major, b.pool.Major) })
	return files, err
}

// replay gives the owners that a pool's records lead to, with each container's
// count of records as its epoch. It fails at a record that does not follow.
func replay(pool control.PoolID, records []Record) (owners []control.Address, err error) {
	for i, r := range records {
		if int(r.Container) == len(owners) && len(owners) < control.MaxContainers {
			owners = append(owners, control.Address{})
		}
		if r.Pool != pool || uint64(r.Container) >= uint64(len(owners)) || owners[r.Container].Node != uint64(r.Old) || r.New == 0 || r.New > control.MaxNodeID {
			return nil, fmt.Errorf("record %d does not follow from those before it", i)
		}
		owners[r.Container].Node = uint64(r.New)
		owners[r.Container].Epoch++
	}
	return owners, nil
}

// write appends records and syncs them, or with rebuild puts them in the file's place.
func write(path string, records []Record, rebuild bool) error {
	if rebuild {
		return datadir.ReplaceFile(path, encode(records))
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(encode(records))
	return cmp.Or(err, f.Sync(), f.Close())
}
