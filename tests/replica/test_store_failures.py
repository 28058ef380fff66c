"""What the store failed to save is saved later, although nothing changes in the meantime."""

from tests.worlds import cluster, publish


def test_the_member_list_is_saved_again():
    with cluster(2) as world:
        first = world.hosts[0]
        first.disk_full = True
        world.add([first.address]).start()
        world.run(10)
        first.disk_full = False
        world.run(10)
        assert {member.name for member in first.store.recovered().members} == {"n1", "n2"}


def test_a_missing_member_is_noted_again():
    with cluster(2) as world:
        first, second = world.hosts
        publish(first)
        world.run(5)
        first.disk_full = True
        second.kill()
        world.run(10)
        first.disk_full = False
        world.run(10)
        assert [each.member for each in first.store.old.lineage.absences] == [second.engine.me.id]
