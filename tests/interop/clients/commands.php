<?php
// Usage: php commands.php PORT text|binary [USER PASSWORD]

function expect(string $what, $expected, $actual): void
{
    if ($expected !== $actual) {
        fwrite(STDERR, "$what: expected " . var_export($expected, true) . ', got ' . var_export($actual, true) . "\n");
        exit(1);
    }
}

$cache = new Memcached();
$cache->setOption(Memcached::OPT_BINARY_PROTOCOL, $argv[2] === 'binary');
$cache->setOption(Memcached::OPT_TCP_NODELAY, true);
if ($argc > 3) {
    $cache->setSaslAuthData($argv[3], $argv[4]);
}
$cache->addServer('127.0.0.1', (int) $argv[1]);

expect('first set', true, $cache->set('object', ['a' => 1.5, 'b' => [true, null]], 100));
expect('serialized value', ['a' => 1.5, 'b' => [true, null]], $cache->get('object'));
expect('miss', false, $cache->get('missing'));
expect('code of a miss', Memcached::RES_NOTFOUND, $cache->getResultCode());

$large = str_repeat('compressible', 200000);
$cache->set('large', $large);
expect('compressed value', true, $large === $cache->get('large'));

$cache->setOption(Memcached::OPT_COMPRESSION, false);
expect('oversized set', false, $cache->set('large', $large));
expect('code of an oversized set', Memcached::RES_E2BIG, $cache->getResultCode());
expect('replace of a missing key', false, $cache->replace('k', 'x'));
expect('add', true, $cache->add('k', 'b'));
expect('second add', false, $cache->add('k', 'x'));
$cache->append('k', 'c');
$cache->prepend('k', 'a');
$item = $cache->get('k', null, Memcached::GET_EXTENDED);
expect('joined value', 'abc', $item['value']);
expect('cas', true, $cache->cas($item['cas'], 'k', 'won'));
expect('stale cas', false, $cache->cas($item['cas'], 'k', 'lost'));
expect('code of a stale cas', Memcached::RES_DATA_EXISTS, $cache->getResultCode());
expect('touch', true, $cache->touch('k', 100));
expect('delete', true, $cache->delete('k'));

$cache->set('n', 10);
expect('increment', 15, $cache->increment('n', 5));
expect('decrement', 0, $cache->decrement('n', 100));
if ($argv[2] === 'binary') {
    expect('increment with an initial value', 7, $cache->increment('fresh', 1, 7, 100));
}

$many = [];
foreach (range(1, 1000) as $n) {
    $many["key$n"] = "value$n";
}
expect('setMulti', true, $cache->setMulti($many));
expect('getMulti', $many, $cache->getMulti([...array_keys($many), 'missing']));

expect('version', '1.6.', substr(current($cache->getVersion()), 0, 4));
expect('cas_badval', 1, current($cache->getStats())['cas_badval']);
expect('flush', true, $cache->flush());
expect('get after flush', false, $cache->get('key1'));
echo "ok\n";
