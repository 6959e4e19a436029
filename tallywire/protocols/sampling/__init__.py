"""`sampling`: a uniform sample of all elements (Cormode, Muthukrishnan, Yi and Zhang, 2010)."""
