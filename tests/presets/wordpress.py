"""Debian's WordPress, on PHP's own server and a MariaDB of its own. It makes no outside request."""

import contextlib
import getpass
import os
import shutil
import subprocess
from pathlib import Path

from tests.support.servers import Server, find_program

PASSWORD = "analytical engine"
POSTS = 5

_CONFIG = """<?php
define('DB_NAME', 'wordpress'); define('DB_USER', 'root'); define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:%(socket)s');
define('WP_HOME', '%(url)s'); define('WP_SITEURL', '%(url)s');
define('WP_HTTP_BLOCK_EXTERNAL', true); define('DISABLE_WP_CRON', true);
define('AUTOMATIC_UPDATER_DISABLED', true); define('VHP_VARNISH_IP', '%(address)s');
$table_prefix = 'wp_';
if (!defined('ABSPATH')) define('ABSPATH', __DIR__ . '/');
require_once ABSPATH . 'wp-settings.php';
"""
_QUIET = (
    "<?php add_filter('pre_wp_mail', '__return_true'); add_filter('option_show_avatars', '__return_false');"
)
# What Proxy Cache Purge sends for a saved post: each URL by itself, and the feeds as a prefix.
_PURGING = """<?php
add_action('save_post', function ($id) {
    $urls = [get_permalink($id) => 'default', home_url('/') => 'default', home_url('/feed/.*') => 'regex'];
    foreach ($urls as $url => $method) {
        wp_remote_request($url, ['method' => 'PURGE', 'headers' => ['X-Purge-Method' => $method]]);
    }
});
"""
_INSTALL = """<?php
define('WP_INSTALLING', true);
require 'wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';
add_filter('pre_http_request', fn() => new WP_Error('offline'));
wp_install('A site', 'ada', 'ada@site.test', false, '', '%(password)s');
$wp_rewrite->set_permalink_structure('/%%postname%%/');
delete_option('rewrite_rules');
update_option('default_pingback_flag', 0);
for ($n = 1; $n <= %(posts)d; $n++) {
    wp_insert_post(['post_title' => "Post $n", 'post_content' => "Text $n", 'post_status' => 'publish']);
}
wp_insert_post([
    'post_title' => 'Protected', 'post_content' => 'The hidden text', 'post_password' => 'sesame',
    'post_status' => 'publish',
]);
"""


@contextlib.contextmanager
def running(home, port):
    """Yields a function that installs the site for the public URL that it is given."""
    site, socket = home / "site", home / "db.sock"
    shutil.copytree("/usr/share/wordpress", site, ignore=_dangling)
    options = [
        "--no-defaults",
        f"--datadir={home}/db",
        f"--user={getpass.getuser()}",
        "--innodb-log-file-size=4M",
    ]
    options.append("--innodb-flush-log-at-trx-commit=0")
    subprocess.run(
        [find_program("mariadb-install-db"), *options, "--skip-test-db"], check=True, capture_output=True
    )
    (home / "db/wordpress").mkdir()
    database = ["mariadbd", *options, f"--socket={socket}", "--skip-networking", "--skip-grant-tables"]
    php = ["php", "-d", "opcache.enable_cli=1", "-S", f"127.0.0.1:{port}", "-t", site]

    def install(url):
        places = {"socket": socket, "url": url, "address": url.removeprefix("http://")}
        (site / "wp-config.php").write_text(_CONFIG % places)
        (plugins := site / "wp-content/mu-plugins").mkdir()
        (plugins / "quiet.php").write_text(_QUIET)
        script = _INSTALL % {"password": PASSWORD, "posts": POSTS}
        subprocess.run(["php"], input=script, text=True, cwd=site, check=True)
        real = os.environ.get("PROXY_CACHE_PURGE")
        (plugins / "purging.php").write_text(f"<?php require '{real}';" if real else _PURGING)

    with (
        Server(socket, database, home / "db.log"),
        Server(port, php, home / "php.log", {"PHP_CLI_SERVER_WORKERS": "3"}),
    ):
        yield install


def _dangling(directory, names):
    return [name for name in names if not Path(directory, name).exists()]
