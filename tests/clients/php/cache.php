<?php
// The Memcached class of PHP's memcached extension.

declare(strict_types=1);

require __DIR__ . '/support.php';

$cache = connect($host, $port, $protocol);

$items = ['int' => 7, 'float' => 1.5, 'array' => ['a' => [null]], 'long' => str_repeat('xy', 50_000)];
check(true, $cache->setMulti($items, 600));
check($items, $cache->getMulti(array_keys($items), Memcached::GET_PRESERVE_ORDER));
check(false, $cache->get('absent'));
check(Memcached::RES_NOTFOUND, $cache->getResultCode());

$cache->setOption(Memcached::OPT_COMPRESSION, false);
check(false, $cache->replace('k', 'a'));
check(true, $cache->add('k', 'b'));
check(false, $cache->add('k', 'x'));
check(true, $cache->append('k', 'c'));
check(true, $cache->prepend('k', 'a'));
['value' => $value, 'cas' => $token] = $cache->get('k', null, Memcached::GET_EXTENDED);
check('abc', $value);
check(true, $cache->cas($token, 'k', 'new'));
check(false, $cache->cas($token, 'k', 'late'));
check(Memcached::RES_DATA_EXISTS, $cache->getResultCode());
check(true, $cache->touch('k', 600));
check(true, $cache->delete('k'));
check(false, $cache->touch('k', 600));

check(10, $cache->increment('int', 3));
check(0, $cache->decrement('int', 11));
if ($protocol === 'binary') {
    check(40, $cache->increment('created', 1, 40, 600));
    check(41, $cache->increment('created', 1, 40, 600));
}

check(false, $cache->set('huge', str_repeat('v', 2 << 20)));
check(Memcached::RES_E2BIG, $cache->getResultCode());

$cache = connect($host, $port, $protocol);
$stats = $cache->getStats()["$host:$port"];
check(1, $stats['cas_hits']);
check([$stats['version']], array_values($cache->getVersion()));
check(true, $cache->flush());
check([], $cache->getMulti(array_keys($items)));

echo "done\n";
