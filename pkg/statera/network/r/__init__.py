"""What GNAR and PNAR share on the R side."""
