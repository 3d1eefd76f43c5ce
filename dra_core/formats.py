"""The format of messages. Every party to a request must write the same one."""

FORMAT = 4
RELEASE = "0.4"  # the first that writes it
