"""What a chain's term structure says of its clock: the weights of nights and weekends, and its events."""
