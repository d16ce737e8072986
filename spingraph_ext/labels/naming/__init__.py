"""The name of a magnetic structure, such as "G-type antiferromagnet", from its geometry alone."""
