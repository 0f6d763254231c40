"""How well loops have performed, from the journal or from a historian's export."""
