"""The solver that looks at the system only when the server reaches a queue. docs/methods/embedded-chain.md has it."""
