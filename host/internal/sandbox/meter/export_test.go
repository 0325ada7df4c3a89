package meter

// MaxFunctionWork is the limit that a function's estimate must not pass.
const MaxFunctionWork = maxFunctionWork

// RewriteTracingAll is Rewrite that traces even the smallest function.
func RewriteTracingAll(wasm []byte) (*Module, error) { return new(rewriter).rewriteModule(wasm) }

// TracedWork gives the traced estimate for a module of one function, which takes an i32 and calls no other.
func TracedWork(m *Module) int64 {
	var last []byte
	for file := (reader{data: m.Wasm[len(Header):]}); len(file.data) > 0; {
		id := file.byte()
		section := reader{data: file.bytes(file.u32())}
		if id != sectionCode {
			continue
		}
		for range section.u32() {
			last = section.bytes(section.u32())
		}
	}
	signature := Signature{Params: string(rune(typeI32))}
	f := function{rewriter: &rewriter{}, r: &reader{data: last}}
	f.readLocals(signature)
	work, _ := f.trace(f.r.data, signature, f.locals).work(1 << 62)
	return work
}
