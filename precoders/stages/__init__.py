"""The building blocks of the methods. Each is an `nn.Module` that can be used alone."""
