"""The users' jobs. Each is a short list of stages, some of which are `gpuseg.methods`."""
