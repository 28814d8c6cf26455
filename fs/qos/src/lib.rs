//! Disk model, scheduling and admission, free of I/O, threads and clocks.
