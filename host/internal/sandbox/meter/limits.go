package meter

// Bounds on what a module declares. The engine allocates by these numbers
// before it checks them against anything, and some are paid by every instance.
const (
	maxTypes      = 50_000
	maxArity      = 1000    // parameters, or results, of one type
	maxTotalArity = 1 << 18 // of all types together
	maxImports    = 1000
	maxExports    = 100_000
	maxFunctions  = 500_000
	maxGlobals    = 100_000
	maxSegments   = 100_000
	maxLocals     = 50_000
	maxTotalLocal = 1 << 23 // of all functions together
	maxTables     = 100
	maxPages      = 1 << 16
	maxNameSize   = 256 // of a function in the name section

	// MaxTableEntries bounds all tables together, however they grow, and
	// separately the entries of all element segments.
	MaxTableEntries = 1 << 20
)

// Work estimates the memory and time that compiling takes, in units of about
// 50 bytes. A small module can ask for a great deal, because the compiler
// tracks each local through each block and reloads each global after each call.
const (
	workPerValue    = 8
	workPerAccess   = 48 // a load or store, with its bounds check
	workPerBlock    = 96
	maxFunctionWork = 1 << 23
	maxModuleWork   = 1 << 31
	// maxLoopDepth is apart because compile time grows steeply with it.
	maxLoopDepth = 200
)
