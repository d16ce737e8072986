"""Many crystals in one run."""
