# Usage: perl commands.pl HOST:PORT Cache::Memcached|Cache::Memcached::Fast
use strict;
use warnings;
use Data::Dumper;
use Module::Load;

$Data::Dumper::Sortkeys = $Data::Dumper::Terse = $Data::Dumper::Useqq = 1;

sub expect {
    my ($what, $expected, $actual) = @_;
    ($expected, $actual) = (Dumper($expected), Dumper($actual));
    die "$what: expected $expected, got $actual" if $expected ne $actual;
}

my ($address, $module) = @ARGV;
load $module;
my $fast = $module =~ /Fast/;
my %timeouts = (connect_timeout => 30, ($fast ? 'io_timeout' : 'select_timeout') => 30);
my $cache = $module->new({ servers => [$address], namespace => 'app:', %timeouts });

$cache->set('object', { a => ['x', 'y'] }, 100) or die 'set failed';
expect 'frozen value', { a => ['x', 'y'] }, scalar $cache->get('object');

my $large = join '', map { chr($_ % 251) } 1 .. 900_000;
$cache->set('large', $large);
$cache->get('large') eq $large or die 'the large value changed';

$cache->replace('k', 'x') and die 'replace stored a missing key';
$cache->add('k', 'b') or die 'add failed';
$cache->add('k', 'x') and die 'add overwrote a key';
$cache->append('k', 'c');
$cache->prepend('k', 'a');
expect 'joined value', 'abc', scalar $cache->get('k');

$cache->set('n', 10);
expect 'incr', 15, 0 + $cache->incr('n', 5);
expect 'decr', 12, 0 + $cache->decr('n', 3);

my %many = map { ("key$_" => "value$_") } 1 .. 1000;
$cache->set($_, $many{$_}) for keys %many;
expect 'get_multi', \%many, $cache->get_multi(keys %many, 'missing');

if ($fast) {
    my ($token) = @{ $cache->gets('k') };
    $cache->cas('k', $token, 'won') or die 'cas failed';
    $cache->cas('k', $token, 'lost') and die 'a stale cas succeeded';
    $cache->touch('k', 100) or die 'touch failed';
    expect 'gat', 'won', scalar $cache->gat(100, 'k');
    expect 'version', '1.6.', substr $cache->server_versions->{$address}, 0, 4;
} else {
    expect 'curr_items', 1004, 0 + $cache->stats('misc')->{total}{curr_items};
}

$cache->delete('k') or die 'delete failed';
$cache->delete('k') and die 'a second delete succeeded';
$cache->flush_all or die 'flush_all failed';
expect 'get after flush', undef, scalar $cache->get('key1');
print "ok\n";
