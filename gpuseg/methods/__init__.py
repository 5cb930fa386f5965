"""The methods, one folder a paper. Each is a step, a front and, where it is hot, a fused step."""
