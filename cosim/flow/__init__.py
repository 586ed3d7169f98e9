"""The batch power flow, which screens candidates. It never supplies a reported figure."""
