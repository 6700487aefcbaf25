"""What commands are made of: options, help, messages, and the inputs that several families read."""
