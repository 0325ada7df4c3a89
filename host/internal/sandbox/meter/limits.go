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
	// maxLoopDepth is a limit of its own because compile time grows steeply with it.
	maxLoopDepth = 200

	// MaxTableEntries bounds all tables together, however they grow, and
	// separately the entries of all element segments.
	MaxTableEntries = 1 << 20
)
