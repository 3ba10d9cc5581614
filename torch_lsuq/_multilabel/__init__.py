"""Several labels a row: a second front on the reader, passes, storage and pages."""
