//! Helpers for rsvpd's clients.

use tonic::{Status, transport::Channel};

use crate::v1;

/// A client of rsvpd. Make one from [`crate::Daemon::connect`].
pub type RsvpClient = v1::rsvp_client::RsvpClient<Channel>;

/// rsvpd's status, with all its pages joined.
pub async fn full_rsvp_status(client: &mut RsvpClient) -> Result<v1::RsvpStatusResponse, Status> {
    let first = v1::RsvpStatusRequest::default();
    let mut all = client.status(first).await?.into_inner();
    while all.next_page != 0 {
        let request = v1::RsvpStatusRequest {
            page: all.next_page,
        };
        let page = client.status(request).await?.into_inner();
        all.sessions.extend(page.sessions);
        all.next_page = page.next_page;
    }
    Ok(all)
}
