"""From what the protocols know to answers with bounds."""
