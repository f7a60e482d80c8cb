//! What holds wherever clients are connected. Each test runs with one hub, and again with its
//! clients dealt out over three.

mod delivery;
mod groups;
mod requests;
mod web;

use crate::support::Fleet;

/// Starts the hubs, with these settings on each.
trait Start: AsyncFn(&str) -> Fleet {}

impl<F: AsyncFn(&str) -> Fleet> Start for F {}

macro_rules! on_one_hub_and_on_three {
    ($($module:ident::$test:ident,)*) => {
        mod one_hub {$(
            #[tokio::test]
            async fn $test() {
                super::$module::$test(super::Fleet::one).await;
            }
        )*}

        mod three_hubs {$(
            #[tokio::test]
            #[ignore = "needs nats-server"]
            async fn $test() {
                super::$module::$test(super::Fleet::three).await;
            }
        )*}
    };
}

on_one_hub_and_on_three! {
    delivery::a_hundred_clients_at_once_all_reach_each_other,
    delivery::a_slow_reader_is_refused_and_then_recovers,
    delivery::a_sender_that_leaves_at_once_still_has_its_messages_delivered,
    delivery::a_message_goes_to_the_newest_holder_of_a_key_that_receives_there,
    groups::a_group_send_counts_those_reached_and_names_those_missed,
    groups::any_one_member_goes_in_rotation_past_those_that_do_not_receive,
    groups::any_one_member_passes_over_one_that_is_behind_until_it_catches_up,
    groups::a_watch_that_starts_amid_churn_has_no_gap,
    groups::a_member_that_quits_is_killed_or_times_out_leaves_exactly_once,
    requests::a_reply_or_an_error_returns_to_the_connection_that_asked,
    requests::only_the_client_asked_can_answer_once_and_a_response_causes_no_other,
    requests::a_confirmation_or_a_request_fails_when_the_recipient_leaves_it_unread,
    requests::messages_wait_for_room_in_order_while_their_sender_reaches_others,
    web::a_websocket_client_in_json_and_a_tls_client_exchange_sealed_messages,
    web::spot_clients_reach_each_other_at_every_kind_of_address,
    web::spot_clients_find_each_others_cards_even_after_they_leave,
    web::any_spot_connection_with_the_recipients_key_may_answer_once,
    web::clear_messages_requests_and_replies_cross_both_ways_and_sealed_ones_do_not,
}
