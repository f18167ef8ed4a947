<?php
// PHP sessions kept in the cache, with their locks.

declare(strict_types=1);

require __DIR__ . '/support.php';

ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "$host:$port");
ini_set('memcached.sess_binary_protocol', $protocol === 'binary' ? '1' : '0');
$cache = connect($host, $port, $protocol);

check(true, session_start());
$id = session_id();
[$key, $lock] = ["memc.sess.key.$id", "memc.sess.key.lock.$id"];
check('1', $cache->get($lock));
$_SESSION['cart'] = [1, 2];
check(true, session_write_close());
check(false, $cache->get($lock));
check('cart|' . serialize([1, 2]), $cache->get($key));

// Closing an unchanged session only touches it.
$_SESSION = [];
check(true, session_start());
check(['cart' => [1, 2]], $_SESSION);
check(true, session_write_close());
check(1, $cache->getStats()["$host:$port"]['touch_hits']);

check(true, session_start());
check(true, session_regenerate_id(true));
check(false, $cache->get($key));
$key = 'memc.sess.key.' . session_id();
check(true, session_write_close());
check('cart|' . serialize([1, 2]), $cache->get($key));

check(true, session_start());
check(true, session_destroy());
check(false, $cache->get($key));

echo "done\n";
