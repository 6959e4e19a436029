"""Everything between the protocols and the network, as synchronous code that a simulator can drive."""
