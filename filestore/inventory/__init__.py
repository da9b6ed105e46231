"""The inventory: what the store holds, and what is known of its safety."""
