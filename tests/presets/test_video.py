"""The video preset: ffmpeg encodes a live stream for nginx to serve, and plays it through edged."""

import re
import subprocess
from collections import Counter

from tests.origins import programs
from tests.support import needs, wait_until

FFMPEG = ["ffmpeg", "-nostdin", "-hide_banner"]
SECONDS, RATE = 6, 10


@needs("ffmpeg", "nginx")
def test_two_players_follow_a_live_stream_and_share_its_segments(start, tmp_path):
    (public := tmp_path / "public").mkdir()
    source = ["-re", "-f", "lavfi", "-i", f"testsrc=size=160x120:rate={RATE}", "-t", "60"]
    hls = [
        "-g",
        str(RATE),
        "-c:v",
        "mpeg2video",
        "-hls_time",
        "1",
        "-hls_list_size",
        "10",
        "-hls_flags",
        "temp_file",
    ]
    # A blanket lifetime, which would freeze the playlist.
    directives = f"root {public}; expires 1h; access_log {tmp_path}/access.log;"
    with (
        programs.nginx(tmp_path, directives) as nginx,
        subprocess.Popen([*FFMPEG, "-v", "error", *source, *hls, public / "live.m3u8"]) as encoder,
    ):
        try:
            edge = start("--preset", "video", origin=nginx.url)
            wait_until((public / "live.m3u8").exists, "the first segment")
            frames = (len(list(public.glob("*.ts"))) + SECONDS) * RATE
            play = [*FFMPEG, "-probesize", "32", "-live_start_index", "0", "-i", f"{edge.url}/live.m3u8"]
            play += ["-frames:v", str(frames), "-f", "null", "-"]
            players = [subprocess.Popen(play, stderr=subprocess.PIPE, text=True) for _ in range(2)]
            try:
                said = [player.communicate(timeout=45)[1] for player in players]
            finally:
                for player in players:
                    player.kill()
        finally:
            encoder.kill()
    assert [re.findall(r"frame= *(\d+)", each)[-1] for each in said] == [str(frames)] * 2
    fetched = Counter(re.findall(r"GET /(\S+\.ts)", (tmp_path / "access.log").read_text()))
    assert len(fetched) >= SECONDS and set(fetched.values()) == {1}
