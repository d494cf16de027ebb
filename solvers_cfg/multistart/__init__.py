"""`stlemq.search`: IPOPT, restarted from each machine's other valleys."""
