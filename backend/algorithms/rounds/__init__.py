"""What ADMM and dual decomposition share: the loop over rounds, and telling why one fails."""
