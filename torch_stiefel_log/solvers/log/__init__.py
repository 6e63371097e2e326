"""The stages of a logarithm. `stages.solve_logs` reads as their order."""
