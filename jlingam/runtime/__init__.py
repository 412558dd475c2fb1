"""How work runs: compiling, caches, precision, threads, batches and XLA's quirks."""
