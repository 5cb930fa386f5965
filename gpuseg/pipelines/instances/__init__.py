"""`instances`: compact objects, each with a number of its own."""
