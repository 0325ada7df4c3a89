package meter

import (
	"slices"
	"strings"
)

// keep reads a vector with item and copies it to the output unchanged.
func (w *rewriter) keep(r *reader, id byte, what string, limit uint32, item func()) {
	n := r.count(what, limit)
	mark := r.data
	for i := uint32(0); i < n && r.err == nil; i++ {
		item()
	}
	w.out[id] = &vector{count: n, items: slices.Clip(r.since(mark))}
}

func (w *rewriter) readTypes(r *reader) {
	total := 0
	values := func(what string) string {
		n := r.count(what, maxArity)
		mark := r.data
		for range n {
			r.valueType()
		}
		if total += int(n); total > maxTotalArity {
			r.failf("the types have over %d parameters and results in all", maxTotalArity)
		}
		return string(r.since(mark))
	}
	w.keep(r, sectionType, "types", maxTypes, func() {
		if form := r.byte(); form != typeFunction {
			r.refuse(featureOfType(form), "type form %#x", form)
		}
		w.types = append(w.types, Signature{Params: values("parameters"), Results: values("results")})
	})
}

func readKind(r *reader) Kind {
	k := Kind(r.byte())
	if k > KindGlobal {
		r.refuse(featureOfKind(k), "import or export kind %d", k)
	}
	return k
}

func (w *rewriter) readImports(r *reader) {
	for n := r.count("imports", maxImports); n > 0 && r.err == nil; n-- {
		e := Extern{Module: r.name()}
		mark := r.data
		e.Name, e.Kind = r.name(), readKind(r)
		if e.Module == RefillModule {
			r.failf("the import module %s is reserved for the host", RefillModule)
		}
		switch e.Kind {
		case KindFunction:
			e.Signature = w.declareFunction(r)
			w.importedFunctions++
		case KindTable:
			r.referenceType()
			r.limits()
			w.tables++
		case KindMemory:
			r.limits()
		case KindGlobal:
			w.declareGlobal(r)
		}
		if w.Imports = append(w.Imports, e); w.redirect != nil {
			e.Module = w.redirect(e.Module, e.Name)
		}
		w.add(sectionImport, append(appendName(nil, e.Module), r.since(mark)...)...)
	}
}

func (w *rewriter) declareFunction(r *reader) Signature {
	t, ok := r.index("type", len(w.types))
	if !ok {
		return Signature{}
	}
	w.functions = append(w.functions, t)
	return w.types[t]
}

func (w *rewriter) declareGlobal(r *reader) {
	r.valueType()
	mutable := r.byte()
	const shared = 2
	if mutable&^1 == shared {
		r.fail(Threads)
	} else if mutable > 1 {
		r.failf("global flags %#x are %w", mutable, errNotWasm2)
	}
	w.globals++
	w.mutableGlobals += uint32(mutable)
}

func (w *rewriter) readFunctions(r *reader) {
	w.keep(r, sectionFunction, "functions", maxFunctions, func() { w.declareFunction(r) })
}

// readTables gives every table a maximum. Those that may grow share equally
// what the minimum sizes leave of MaxTableEntries.
func (w *rewriter) readTables(r *reader) {
	type table struct {
		element     byte
		least, most uint32
	}
	tables := make([]table, r.count("tables", maxTables))
	var total uint64
	var growable uint32
	for i := range tables {
		t := &tables[i]
		if len(r.data) > 0 && r.data[0] == tableWithInitializer {
			r.fail(TypedReferences)
		}
		t.element = r.referenceType()
		t.least, t.most = r.limits()
		total += uint64(t.least)
		if t.most > t.least {
			growable++
		}
	}
	if total > MaxTableEntries {
		r.failf("%d table entries, over the limit of %d", total, MaxTableEntries)
		return
	}
	share := (MaxTableEntries - uint32(total)) / max(growable, 1)
	for _, t := range tables {
		w.add(sectionTable, appendU32(appendU32([]byte{t.element, 1}, t.least), min(t.most, t.least+share))...)
		w.tables++
	}
}

func (w *rewriter) readMemory(r *reader) {
	lookahead := reader{data: r.data}
	if lookahead.u32() > 1 {
		r.fail(MultipleMemories)
	}
	w.keep(r, sectionMemory, "memories", 1, func() {
		if w.MinPages, _ = r.limits(); w.MinPages > maxPages {
			r.failf("%d pages, over the limit of %d", w.MinPages, maxPages)
		}
	})
}

func (w *rewriter) readGlobals(r *reader) {
	for n := r.count("globals", maxGlobals); n > 0 && r.err == nil; n-- {
		mark := r.data
		w.declareGlobal(r)
		w.add(sectionGlobal, w.constant(slices.Clone(r.since(mark)), r)...)
	}
}

// reference reads a function's index outside of code, which declares it for
// ref.func, and appends the new index to out.
func (w *rewriter) reference(out []byte, r *reader) []byte {
	function, _ := r.index("function", len(w.functions))
	w.declared[function] = true
	return appendU32(out, w.shift(function))
}

// constant appends a constant expression to out.
func (w *rewriter) constant(out []byte, r *reader) []byte {
	mark := r.data
	switch op := r.byte(); op {
	case opRefFunc:
		out = w.reference(append(out, op), r)
		mark = r.data
	case opGlobalGet:
		r.index("global", int(w.globals))
	case opI32Const, opI64Const, opF32Const, opF64Const, opRefNull, opVector:
		if op == opVector && len(r.data) > 0 && r.data[0] != vectorConst {
			r.failf("a vector instruction in a constant expression is %w", errNotWasm2)
		}
		skipImmediates(r, op)
	default:
		r.refuse(featureOfInstruction(op), "instruction %#x in a constant expression", op)
	}
	if next := r.byte(); next != opEnd {
		r.refuse(featureOfConstant(next), "a constant expression of several instructions")
	}
	return append(out, r.since(mark)...)
}

func (w *rewriter) readExports(r *reader) {
	for n := r.count("exports", maxExports); n > 0 && r.err == nil; n-- {
		e := Extern{Name: r.name(), Kind: readKind(r)}
		spaces := [...]int{KindFunction: len(w.functions), KindTable: int(w.tables), KindMemory: 1, KindGlobal: int(w.globals)}
		if r.err != nil {
			return
		}
		if e.Name == GrownExport {
			r.failf("the export %s is reserved for the host", GrownExport)
		}
		index, ok := r.index(e.Kind.String(), spaces[e.Kind])
		if ok && e.Kind == KindFunction {
			e.Signature = w.types[w.functions[index]]
			w.declared[index] = true
			index = w.shift(index)
		}
		w.add(sectionExport, appendU32(append(appendName(nil, e.Name), byte(e.Kind)), index)...)
		w.Exports = append(w.Exports, e)
	}
}

func (w *rewriter) readStart(r *reader) {
	function, ok := r.index("function", len(w.functions))
	if !ok {
		return
	}
	if w.types[w.functions[function]] != (Signature{}) {
		r.failf("the start function has parameters or results")
	}
	// A name longer than any like it cannot clash.
	w.Start = RefillModule + ".start"
	longest := 0
	for _, e := range w.Exports {
		if strings.HasPrefix(e.Name, w.Start) {
			longest = max(longest, len(e.Name))
		}
	}
	w.Start += strings.Repeat("_", longest)
	w.add(sectionExport, appendU32(append(appendName(nil, w.Start), byte(KindFunction)), w.shift(function))...)
}

func (w *rewriter) readElements(r *reader) {
	const (
		notActive   = 1 << iota
		namesTable  // in an active segment
		expressions // in place of function indexes
	)
	var total uint32
	for n := r.count("element segments", maxSegments); n > 0 && r.err == nil; n-- {
		form := r.u32()
		if form > notActive|namesTable|expressions {
			r.failf("segment form %d is %w", form, errNotWasm2)
		}
		out := appendU32(nil, form)
		if form&notActive == 0 {
			if form&namesTable != 0 {
				out = appendU32(out, r.u32())
			}
			out = w.constant(out, r)
		}
		switch {
		case form&(notActive|namesTable) == 0:
		case form&expressions != 0:
			out = append(out, r.referenceType())
		default:
			out = append(out, r.byte())
		}
		entries := r.count("entries", MaxTableEntries)
		if total += entries; total > MaxTableEntries {
			r.failf("the segments have over %d entries in all", MaxTableEntries)
		}
		for out = appendU32(out, entries); entries > 0 && r.err == nil; entries-- {
			if form&expressions != 0 {
				out = w.constant(out, r)
			} else {
				out = w.reference(out, r)
			}
		}
		w.add(sectionElement, out...)
	}
}

// functionNames gives the function names of a name section, renumbered, as a
// subsection. Names are only advice, so a malformed section gives nil.
func (w *rewriter) functionNames(section []byte) []byte {
	const subsection = 1
	for outer := (reader{data: section}); len(outer.data) > 0; {
		id := outer.byte()
		r := reader{data: outer.bytes(outer.u32())}
		if id != subsection {
			continue
		}
		n := r.count("names", uint32(len(w.functions)))
		var out []byte
		for i := uint32(0); i < n && r.err == nil; i++ {
			function, _ := r.index("function", len(w.functions))
			name := r.name()
			name = strings.ToValidUTF8(name[:min(len(name), maxNameSize)], "")
			out = appendName(appendU32(out, w.shift(function)), name)
		}
		if r.err != nil {
			return nil
		}
		return appendSection(nil, subsection, appendU32(nil, n), out)
	}
	return nil
}
