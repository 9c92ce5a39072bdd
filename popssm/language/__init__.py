"""What an ecologist writes: expressions, distributions, processes and observations."""
