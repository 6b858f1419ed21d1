"""What `ExactIMSE` and `HSGPIMSE` are made of: integrals, bases and error checks."""
