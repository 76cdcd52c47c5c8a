"""Tests the example server over real sockets.

Usage: server_test.py SERVER [TEST...]. LOAD_SECONDS sets the length of the run under wrk.
"""

import contextlib
import http.client
import json
import os
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ADMIN = "admin-token"
HOST = "127.0.0.1"


class ServerCase(unittest.TestCase):
    program = ""

    def setUp(self):
        self.data = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.file = self.data / "notes.db"

    def start(self, *options):
        options = ("--full-scan-limit", "10", *options)
        self.server = self.enterContext(
            subprocess.Popen(
                [self.program, "--data", self.data, "--port", "0", *options],
                env={**os.environ, "NOTES_ADMIN_TOKEN": ADMIN},
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        self.addCleanup(self.server.kill)
        url = self.server.stdout.readline().split()[-1]
        self.assertTrue(url.startswith(f"http://{HOST}:"), url)
        self.port = int(url.rsplit(":", 1)[1])

    def stop(self, how=signal.SIGTERM):
        self.server.send_signal(how)
        self.assertEqual(self.server.wait(60), 0)

    def send(self, method, path, token="", body=None):
        link = http.client.HTTPConnection(HOST, self.port, timeout=60)
        self.addCleanup(link.close)
        text = body if body is None or isinstance(body, bytes) else json.dumps(body)
        link.request(method, path, text, {"Authorization": f"Bearer {token}"})
        return link

    def call(self, *request):
        response = self.send(*request).getresponse()
        text = response.read().decode()
        is_json = text and response.headers["Content-Type"] == "application/json"
        return response.status, json.loads(text) if is_json else text

    def new_user(self, name="Ada"):
        return self.call("POST", "/users", ADMIN, {"name": name})[1]["token"]

    def texts(self, token, query=""):
        status, notes = self.call("GET", f"/notes?q={query}", token)
        self.assertEqual(status, 200)
        return [note["text"] for note in notes]

    def metric(self, name):
        lines = self.call("GET", "/metrics")[1].splitlines()
        return next(float(line.split()[-1]) for line in lines if line.startswith(name))

    def until(self, condition):
        give_up = time.monotonic() + 60
        while not condition():
            self.assertLess(time.monotonic(), give_up)
            time.sleep(0.005)

    def outsider(self):
        link = sqlite3.connect(self.file, isolation_level=None)
        return self.enterContext(contextlib.closing(link))

    def start_blocked_write(self, token):
        """Gives a write that waits for another process's lock, and the holder of that lock."""
        holder = self.outsider()
        holder.execute("BEGIN IMMEDIATE")
        write = self.send("POST", "/notes", token, {"text": "late"})
        self.until(lambda: self.metric('copool_connections_in_use{kind="sqlite_writer"') == 1)
        return write, holder


class Routes(ServerCase):
    def test_the_printed_lines_work_each_time(self):
        self.start()
        lines = []
        while " -N " not in (line := self.server.stdout.readline()):
            self.assertTrue(line)
            if line.startswith("  "):
                lines.append(line)
        for _ in range(2):
            pasted = subprocess.run(
                ["bash", "-e", "-o", "pipefail", "-c", "".join(lines)],
                env={"PATH": os.environ["PATH"], "NOTES_ADMIN_TOKEN": ADMIN},
                capture_output=True,
                text=True,
                check=True,
            )
            replies = [json.loads(reply) for reply in pasted.stdout.splitlines()[:3]]
            self.assertEqual(replies[0]["text"], "Buy milk")
            self.assertEqual(replies[1], [replies[0]])
            self.assertEqual(replies[2]["label"], "first")

    def test_a_port_in_use_is_named(self):
        self.start()
        command = [self.program, "--data", self.data, "--port", str(self.port)]
        second = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        self.assertEqual(second.returncode, 1)
        self.assertIn(f"cannot listen on port {self.port} of {HOST}", second.stderr)

    def test_notes_are_private_and_any_text(self):
        self.start()
        ada, bob = self.new_user(), self.new_user("Bob")
        text = "50% é'); DROP TABLE notes; --\n\""
        status, note = self.call("POST", "/notes", ada, {"text": text})
        self.assertEqual((status, note["text"]), (201, text))
        self.assertEqual(self.texts(ada, "0%25+%C3%A9"), [text])
        self.assertEqual(self.texts(ada, "5%25"), [])
        self.assertEqual(self.texts(bob), [])
        path = f"/notes/{note['id']}"
        self.assertEqual(self.call("DELETE", path, bob)[0], 404)
        self.assertEqual(self.call("GET", path, ada), (200, note))
        self.assertEqual(self.call("DELETE", path, ada)[0], 204)
        self.assertEqual(self.call("GET", path, ada)[0], 404)

    def test_notes_are_imported_together_and_found_by_id(self):
        self.start()
        ada, bob = self.new_user(), self.new_user("Bob")
        self.assertEqual(self.call("POST", "/notes/import", ada, ["a", 1])[0], 400)
        imported = self.call("POST", "/notes/import", ada, ["a", "b", "ab"])
        self.assertEqual(imported, (201, {"added": 3}))
        self.assertEqual(self.texts(ada, "&ids=1,3,x,99"), ["ab", "a"])
        self.assertEqual(self.texts(ada, "b&ids=1,3"), ["ab"])
        self.assertEqual(self.texts(ada, "&ids="), [])
        self.assertEqual(self.texts(bob, "&ids=1,2,3"), [])

    def test_an_export_holds_every_note_of_its_user(self):
        self.start()
        ada, bob = self.new_user(), self.new_user("Bob")
        texts = [f'note "{n}"' for n in range(2500)]
        self.assertEqual(self.call("POST", "/notes/import", ada, texts)[0], 201)
        status, notes = self.call("GET", "/notes/export", ada)
        self.assertEqual((status, [note["text"] for note in notes]), (200, texts))
        self.assertEqual(self.call("GET", "/notes/export", bob), (200, []))

    def test_the_slowest_statements_are_shown_without_their_values(self):
        self.start()
        ada = self.new_user()
        self.call("POST", "/notes/import", ada, ["private"] * 2000)
        for _ in range(3):
            self.assertEqual(self.texts(ada, "missing"), [])
        self.assertEqual(self.call("GET", "/statements", ada)[0], 401)
        slowest = self.call("GET", "/statements", ADMIN)[1]
        times = [each["total_ms"] for each in slowest]
        self.assertEqual(times, sorted(times, reverse=True))
        (search,) = (each for each in slowest if "instr" in each["sql"])
        self.assertEqual((search["calls"], search["rows"]), (3, 0))
        self.assertRegex(search["first_seen_at"], r"app\.cpp:\d+$")
        table = self.call("GET", "/pools", ADMIN)[1]
        self.assertIn(search["sql"], table)
        self.assertNotRegex(table + json.dumps(slowest), f"private|missing|{ada}")

    def test_a_missing_index_fails_the_request(self):
        self.start()
        ada = self.new_user()
        self.call("POST", "/notes/import", ada, ["a"] * 20)
        self.assertEqual(self.texts(ada, "b"), [])
        self.outsider().execute("DROP INDEX notes_by_user")
        self.assertEqual(self.call("GET", "/notes?q=b", ada)[0], 500)
        self.assertEqual(self.metric('copool_errors_total{pool="notes",error="Sql"}'), 1)

    def test_with_external_checkpoints_a_restore_works_beside_another_process(self):
        self.start("--checkpoints", "external")
        ada = self.new_user()
        snapshot = self.call("POST", "/snapshots", ADMIN, {"label": "empty"})[1]
        self.call("POST", "/notes", ada, {"text": "later"})
        other = self.outsider()
        self.assertEqual(other.execute("SELECT text FROM notes").fetchall(), [("later",)])
        self.assertEqual(self.call("POST", f"/snapshots/{snapshot['id']}/restore", ADMIN)[0], 204)
        self.assertEqual(other.execute("SELECT text FROM notes").fetchall(), [])

    def test_bad_requests_get_their_statuses(self):
        self.start("--idle-ms", "2000")
        silent = self.enterContext(socket.create_connection((HOST, self.port), 60))
        ada = self.new_user()
        for request, status in [
            (("GET", "/notes", "wrong"), 401),
            (("GET", "/snapshots", ada), 401),
            (("GET", "/nowhere"), 404),
            (("GET", "/notes/1x", ada), 404),
            (("POST", "/snapshots/../restore", ADMIN), 404),
            (("POST", "/users", ADMIN, {"name": "Ada"}), 409),
            (("POST", "/notes", ada, {"text": 1}), 400),
            (("POST", "/notes", ada, b'{"text":"\xff'), 400),
            (("POST", "/notes", ada, {"text": "x" * 66_000}), 413),
        ]:
            self.assertEqual(self.call(*request)[0], status, request[:2])
        self.assertEqual(silent.recv(1), b"")

    def test_ten_requests_authenticate_once_and_a_revoked_token_fails_at_once(self):
        self.start()
        ada = self.new_user()
        with ThreadPoolExecutor(10) as threads:
            self.assertEqual(list(threads.map(self.texts, [ada] * 10)), [[]] * 10)
        self.call("POST", "/notes", ada, {"text": "another table"})
        self.assertEqual(self.call("DELETE", "/token", ada)[0], 204)
        self.assertEqual(self.metric("notes_auth_queries_total"), 1)
        self.assertEqual(self.call("GET", "/notes", ada)[0], 401)

    def test_during_a_long_write_searches_answer_and_overload_is_503(self):
        self.start("--max-waiters", "0")
        ada = self.new_user()
        write, holder = self.start_blocked_write(ada)
        self.assertEqual(self.texts(ada), [])
        self.assertEqual(
            self.call("POST", "/notes", ada, {"text": "one too many"}),
            (503, {"error": "Overloaded"}),
        )
        holder.execute("COMMIT")
        self.assertEqual(write.getresponse().status, 201)

    def test_a_signal_lets_requests_finish_and_ends_the_rest(self):
        self.start()
        write, holder = self.start_blocked_write(self.new_user())
        events = self.send("GET", "/events", ADMIN).getresponse()
        self.server.send_signal(signal.SIGINT)
        self.assertEqual(events.read(), b": listening\n\n")
        # If both close at the same moment, each leaves the WAL files for the other to remove.
        self.server.send_signal(signal.SIGSTOP)
        os.waitpid(self.server.pid, os.WUNTRACED)
        holder.close()
        self.server.send_signal(signal.SIGCONT)
        self.assertEqual(write.getresponse().status, 201)
        self.assertEqual(self.server.wait(60), 0)
        self.assertEqual(sorted(os.listdir(self.data)), ["notes.db", "snapshots"])

    def test_damage_is_announced_never_an_empty_list_and_mended_by_a_restore(self):
        self.start()
        ada = self.new_user()
        self.call("POST", "/notes", ada, {"text": "kept"})
        snapshot = self.call("POST", "/snapshots", ADMIN, {"label": "good"})[1]
        self.assertEqual(self.call("GET", "/snapshots", ADMIN), (200, [snapshot]))
        self.stop()
        with contextlib.closing(sqlite3.connect(self.file)) as db:
            (page,) = db.execute("SELECT rootpage FROM sqlite_schema WHERE name='notes'").fetchone()
        with self.file.open("r+b") as file:
            file.seek((page - 1) * 4096)
            file.write(b"\xff" * 4096)

        self.start()
        events = self.send("GET", "/events", ADMIN).getresponse()
        data = (json.loads(line[6:]) for line in events if line.startswith(b"data: "))
        self.assertEqual(self.call("GET", "/notes", ada), (503, {"error": "Corrupt"}))
        self.assertEqual(next(data), {"corrupt": True})
        self.assertEqual(self.metric("copool_sqlite_corrupt"), 1)
        self.assertEqual(self.call("POST", f"/snapshots/{snapshot['id']}/restore", ADMIN)[0], 204)
        self.assertCountEqual([next(data), next(data)], [{"corrupt": False}, {"table": "notes"}])
        self.assertEqual(self.texts(ada), ["kept"])
        self.call("POST", "/notes", ada, {"text": "new"})
        self.assertEqual(next(data), {"table": "notes"})


class Load(ServerCase):
    def wrk(self, token, seconds):
        script = Path(__file__).with_name("load.lua")
        options = f"-t1 -c1000 -d{seconds}s --timeout 60s --latency".split()
        url = f"http://{HOST}:{self.port}"
        command = ["wrk", *options, "-s", script, url, "--", token, self.acks]
        return self.enterContext(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))

    def acknowledged(self):
        return {int(line) for line in self.acks.read_text().split()}

    def test_a_thousand_connections_meet_no_error_and_lose_no_write(self):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 4096), most))
        self.acks = self.data / "acknowledged"
        self.start()
        ada = self.new_user()
        self.call("POST", "/notes", ada, {"text": "the first"})

        run = self.wrk(ada, int(os.environ.get("LOAD_SECONDS", "3")))
        report = run.communicate()[0]
        print(report)
        self.assertEqual(run.returncode, 0)
        self.assertNotIn("Socket errors", report)
        self.assertNotIn("Non-2xx", report)

        before = len(self.acknowledged())
        run = self.wrk(ada, 60)
        self.addCleanup(run.kill)
        self.until(lambda: len(self.acknowledged()) > before + 100)
        self.stop()
        run.send_signal(signal.SIGINT)
        run.communicate()
        stored = {row[0] for row in self.outsider().execute("SELECT id FROM notes")}
        self.assertEqual(self.acknowledged() - stored, set())


if __name__ == "__main__":
    ServerCase.program = sys.argv.pop(1)
    unittest.main()
