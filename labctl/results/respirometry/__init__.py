"""Results of respirometric tests: OUR, yield, decay, growth, inhibition, nitrification and kLa."""
