"""The parts from which a tokenizer's C is put together. NAME stands for the module's name."""
