"""Files whatever they hold: finding, recognising, locking and safely replacing them."""
