import signal

# A shell's background job ignores SIGINT, and so would its children. Several tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
