"""What the elements of a crystal say about its magnetism: charges, open shells, moment lengths and bonds."""
