"""How work is run: the back end, autograd rules, precision, determinism and memory."""
