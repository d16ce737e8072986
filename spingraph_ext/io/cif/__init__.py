"""CIF, magnetic CIF and spinCIF."""
