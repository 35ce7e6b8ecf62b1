#!/usr/bin/env escript
%% Makes seeded random calls on an ETS set of {Key, Integer}, and prints each with its answer.
%% Usage: escript record.escript SEED CALLS
-mode(compile).

main([Seed, Calls]) ->
    rand:seed(exsss, list_to_integer(Seed)),
    Table = ets:new(recorded, [set]),
    io:format("# escript record.escript ~s ~s, on Erlang/OTP ~s~n",
              [Seed, Calls, erlang:system_info(otp_release)]),
    [record(Table, pick(rand:uniform(200))) || _ <- lists:seq(1, list_to_integer(Calls))];
main(_) ->
    io:format(standard_error, "usage: escript record.escript SEED CALLS~n", []),
    halt(2).

record(Table, Call) ->
    Answer = try call(Table, Call) catch error:badarg -> badarg end,
    io:format("~s = ~s~n", [words(tuple_to_list(Call)), words(lists:flatten([Answer]))]).

words([]) -> "none";
words(Terms) -> lists:join(" ", [io_lib:format("~w", [Term]) || Term <- Terms]).

%% Mostly a few keys and values, so that calls meet; the other keys make the table resize.
key() ->
    case rand:uniform(4) of
        1 -> rand:uniform(1000);
        _ -> rand:uniform(12)
    end.

value() -> rand:uniform(5) - 3.

pick(1) -> {delete_all_objects};
pick(N) when N =< 4 -> {insert_list, rand:uniform(500), rand:uniform(500), value()};
pick(N) when N =< 6 -> {select_delete, value()};
pick(N) when N =< 8 -> {walk_and_delete, rand:uniform(3) + 1};
pick(N) when N =< 10 -> {walk};
pick(N) when N =< 12 -> {tab2list};
pick(N) when N =< 15 -> {select, value(), rand:uniform(40)};
pick(N) when N =< 20 -> {size};
pick(N) ->
    Key = key(),
    element(N rem 12 + 1,
            {{insert, Key, value()}, {insert_new, Key, value()}, {update_element, Key, value()},
             {lookup, Key}, {lookup_element, Key}, {member, Key},
             {update_counter, Key, value()}, {update_counter, Key, value(), value()},
             {delete, Key}, {take, Key}, {delete_object, Key, value()},
             {select_replace, Key, value(), value()}}).

call(T, {insert, K, V}) -> ets:insert(T, {K, V});
call(T, {insert_list, From, Count, V}) ->
    ets:insert(T, [{K, V} || K <- lists:seq(From, From + Count - 1)]);
call(T, {insert_new, K, V}) -> ets:insert_new(T, {K, V});
call(T, {update_element, K, V}) -> ets:update_element(T, K, {2, V});
call(T, {lookup, K}) -> [V || {_, V} <- ets:lookup(T, K)];
call(T, {lookup_element, K}) -> ets:lookup_element(T, K, 2);
call(T, {member, K}) -> ets:member(T, K);
call(T, {update_counter, K, By}) -> ets:update_counter(T, K, By);
call(T, {update_counter, K, By, Default}) -> ets:update_counter(T, K, By, {K, Default});
call(T, {delete, K}) -> ets:delete(T, K);
call(T, {take, K}) -> [V || {_, V} <- ets:take(T, K)];
call(T, {delete_object, K, V}) -> ets:delete_object(T, {K, V});
call(T, {select_replace, K, Old, New}) -> ets:select_replace(T, [{{K, Old}, [], [{{K, New}}]}]);
call(T, {select_delete, Least}) ->
    ets:select_delete(T, [{{'_', '$1'}, [{'>=', '$1', Least}], [true]}]);
call(T, {delete_all_objects}) -> ets:delete_all_objects(T);
call(T, {size}) -> ets:info(T, size);
call(T, {tab2list}) -> digest(ets:tab2list(T));
call(T, {walk}) -> digest(walk(T, ets:first(T), fun(K) -> ets:lookup(T, K) end));
call(T, {walk_and_delete, Keep}) ->
    ets:safe_fixtable(T, true),
    Taken = walk(T, ets:first(T), fun(K) when K rem Keep =:= 0 -> []; (K) -> ets:take(T, K) end),
    ets:safe_fixtable(T, false),
    digest(Taken);
call(T, {select, Least, Limit}) ->
    Pages = pages(ets:select(T, [{{'_', '$1'}, [{'>=', '$1', Least}], ['$_']}], Limit)),
    [length(Pages) | digest(lists:append(Pages))].

walk(_, '$end_of_table', _) -> [];
walk(T, K, Visit) ->
    Found = Visit(K),
    Found ++ walk(T, ets:next(T, K), Visit).

pages('$end_of_table') -> [];
pages({Page, Continuation}) -> [Page | pages(ets:select(Continuation))].

%% The count, and a checksum of the sorted objects, since each table has an order of its own.
digest(Objects) ->
    Mix = fun({K, V}, Sum) -> ((Sum * 1009 + K) * 1009 + V) band 16#FFFFFFFF end,
    [length(Objects), lists:foldl(Mix, 0, lists:sort(Objects))].
