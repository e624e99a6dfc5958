"""A job's command on a single machine: it hands the job to the warm process, and ends as the job does.

It runs as a script with no site packages, to start in milliseconds: warm_client.py SOCKET PLAN THREADS ARGUMENTS...
"""

import os
import socket
import sys

KILLED, INTERRUPTED = 137, 130


def main(address: str, arguments: list[str]) -> int:
    """Lend the job this process's stdout and stderr, and wait for its exit status."""
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(address)
            message = os.fsencode("\0".join([os.getcwd(), *arguments]))  # noqa: PTH109 (pathlib is slow to import)
            socket.send_fds(connection, [len(message).to_bytes(8)], [1, 2])
            connection.sendall(message)
            status = connection.recv(1)
        except KeyboardInterrupt:
            return INTERRUPTED
        except OSError:
            status = b""
    return status[0] if status else KILLED


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
