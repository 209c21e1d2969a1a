"""The names inside a run folder. A change to any of them is a new format, and needs a migration."""

FORMAT = 1
JOURNAL = "journal.jsonl"
MANIFEST = "run.json"
BENCH = "bench.toml"
NOTES = "notes.jsonl"
SIMULATED_MARK = "SIMULATED"
LOCK = ".writing"
HEADERS = "headers.bak"  # optional: a second copy of the journal's lines that other lines refer to
