"""The command line. PyTorch is imported inside the commands, so that `--help` is quick."""
