"""Known kinds of damage, each a lazy cube. `table` lists them and `spec` says what a row holds."""
