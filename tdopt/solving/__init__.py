"""From a problem to its result: running a method, checking its answer and summing it up."""
