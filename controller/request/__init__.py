"""What a user may ask for. The command line imports it for `--help`, so it must load quickly."""
