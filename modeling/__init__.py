"""What a user holds: agents, problems, results, the cross-check, explanations and plots."""
