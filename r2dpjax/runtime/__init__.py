"""How the library runs: argument checks, precision, tracing, compiling, batches and threads."""
