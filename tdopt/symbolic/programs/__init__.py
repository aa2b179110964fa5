"""Programs with loops over CasADi functions, run as native vector code or by CasADi's interpreter."""
