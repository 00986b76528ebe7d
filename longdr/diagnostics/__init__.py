"""The diagnostic tables, and the warnings that both families draw from them."""
